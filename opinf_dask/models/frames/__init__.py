"""The frame model: the equation itself, projected on the directions that its solutions share."""
