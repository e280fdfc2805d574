"""How the steps that work on arrays say what is not convex. The reader puts names to the numbers."""

CHECK_SIGNS = "Check its sense and signs"
GIVE_BOUNDS = "If that cannot be negative, give its variables bounds that show it"
AS_CONE = "If it is a cone, write its larger side as one square or one product, of amounts bounded by zero"
AS_SQUARES = "Write it as a sum of squares"


class NotConvex(Exception):
    """`owner` is a row or `OBJECTIVE`. `why` continues "its term in <variable> …", or "it …" without a variable."""

    def __init__(self, owner: int, variable: int | None, why: str, advice: str = CHECK_SIGNS) -> None:
        self.owner, self.variable, self.why, self.advice = int(owner), variable, why, advice
