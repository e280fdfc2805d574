"""How the steps that work on arrays say what is not convex. The reader puts names to the numbers."""


class NotConvex(Exception):
    """`owner` is a row or `OBJECTIVE`. `why` continues "its term in <variable> …", or "it …" without a variable."""

    def __init__(self, owner: int, variable: int | None, why: str, advice: str = "Check its sense and signs") -> None:
        self.owner, self.variable, self.why, self.advice = int(owner), variable, why, advice
