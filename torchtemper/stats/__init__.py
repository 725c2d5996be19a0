"""Tensor maths on weights and chains."""
