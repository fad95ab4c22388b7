"""What the back ends share that run a solver as a program: templates, folders, processes."""
