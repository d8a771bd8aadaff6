"""SBML models. libsbml reads the file; its mathematics becomes expressions, and those become array programs."""
