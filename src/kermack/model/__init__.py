"""What the disease does: grammar, flows, the roles of compartments, SBML."""
