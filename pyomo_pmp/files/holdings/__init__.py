"""Holdings, from a broker's export. docs/plans.md has the rules.

Every row with an amount is used, or left out for a stated reason. The file's own values and totals check the result.
"""

from .reader import Holdings, read_holdings

__all__ = ["Holdings", "read_holdings"]
