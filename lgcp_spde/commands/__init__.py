"""The subcommands of `lgcp-spde`: the flags of each, and what it does with them."""
