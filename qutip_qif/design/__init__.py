"""From a specification to a Kernel."""
