"""Special functions, quadrature rules, root finding and small linear algebra."""
