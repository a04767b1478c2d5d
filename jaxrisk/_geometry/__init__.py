"""When two bodies touch, in the ego's frame. Each shape is defined here once.

A new shape must lie within the circles that cover the whole vehicles, since their pairs divide each
contact into shares. So `touching_pairs` gives those circles' pairs, masked by your shape's contact.

1. Write a frozen dataclass with the members of `base.Shape`, and one field, `circles`. To build on
   `Rectangles`, hold one and pass it other sizes. Do not subclass it: its methods call one another.
2. Set `name`, and set `is_circle_cover` and `is_octagon` to False. It is then integrated by slices,
   cut to its `window`.
3. Add it to `shapes.SHAPES`, to each `Literal["circles", "rectangles"]`, to the help of `--shape`
   and to `docs/shapes.md`.
4. Test `probability`, `shares` and `margin` against `monte_carlo`, as `test_monte_carlo.py` does.
   Test `first_contact` against its Monte Carlo, allowing 1% beyond the standard error.

    To serve                        It needs
    Monte Carlo                     touching_pairs
    probability, shares and risk    lever, is_out_of_reach, boundary, window, hull
    the margin                      signed_distance
    the first contact               half_sides, excess, swept_limits, limit_sensitivities, entry,
                                    hull
    the separation                  hull
    pictures                        a change to `plot.vehicle`, which knows rectangles and circles
"""
