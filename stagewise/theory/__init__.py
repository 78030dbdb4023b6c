"""The paper's own tools: classify a Ψ, and reduce a design to the complete class."""
