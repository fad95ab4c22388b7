"""The finite element core behind the `skfem` back end."""
