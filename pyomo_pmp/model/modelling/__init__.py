"""What rules and objectives are written in.

They are `expression`s in `quantities`, such as wealth and CVaR. A quantity states its rows on the portfolio's `flows`,
as `vector`s that the `builder` collects, and it measures itself on a `policy`.
"""
