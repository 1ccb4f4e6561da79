"""What `calver run` and `calver init` do."""
