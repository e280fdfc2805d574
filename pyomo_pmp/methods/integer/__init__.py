"""Integer variables: branch and bound over the general solver."""
