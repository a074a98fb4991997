"""How sites agree on their columns while each keeps its rare values to itself."""
