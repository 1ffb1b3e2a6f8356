"""Problems from YAML files."""
