"""Pictures of values on triangles that are spread over ranks: stills, animations, HTML pages and notebook summaries."""
