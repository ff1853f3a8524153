"""A module for each protocol. A receiver only translates: the pipeline does the rest."""
