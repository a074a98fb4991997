"""From a config to the data, graph, model and step size that it asks for."""
