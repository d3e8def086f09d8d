"""One question a module. An analysis sees a System, never the population that built it."""
