"""People who differ in susceptibility, in infectivity or in any other trait."""
