"""One time loop and one step controller, for every scheme. All else that happens in a run is an event."""
