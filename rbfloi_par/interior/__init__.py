"""The volume within a closed surface: its nodes, their Voronoi cells, its operators, and slices through it."""
