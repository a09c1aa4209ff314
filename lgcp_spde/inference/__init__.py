"""The engine. It knows the abstractions of core, and no kind of model."""
