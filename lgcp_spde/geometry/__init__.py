"""Windows, meshes, point location, finite elements and quadrature."""
