"""Mathematics written with differentiable operators, from which higher derivatives follow."""
