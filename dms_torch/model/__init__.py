"""The Discrete Mumford-Shah model: differences, edge penalties and the energy."""
