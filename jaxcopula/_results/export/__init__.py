"""A fitted density in the forms that other libraries take."""
