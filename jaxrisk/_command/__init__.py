"""What `python -m jaxrisk` does and writes."""
