"""What a model means in the columns of the data: marginal means, contrasts and effects."""
