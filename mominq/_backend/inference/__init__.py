"""The papers' equations, a module for each. They state tests, and leave all searching to the engine."""
