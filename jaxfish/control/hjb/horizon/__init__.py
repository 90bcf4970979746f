"""Problems with a finite horizon, solved from the end backwards."""
