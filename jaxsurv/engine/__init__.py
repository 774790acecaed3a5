"""From a sample and a model to its optimum: scaling, terms, the solver, and the choice of penalties."""
