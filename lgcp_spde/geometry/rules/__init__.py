"""Quadrature rules over a window, and their refinement."""
