"""History matching: emulators that rule parameters out, wave by wave."""
