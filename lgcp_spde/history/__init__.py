"""The effect of past events: its kernels, and what each link does to the likelihood."""
