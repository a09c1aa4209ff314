"""`python -m lgcp_spde` is the `lgcp-spde` command."""

from lgcp_spde.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
