"""The studies behind `jaxcopula study`: what each one runs, how, and its report."""
