"""When two bodies touch, in the ego's frame. Each shape is defined here once."""
