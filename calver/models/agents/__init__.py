"""The agent model of Horii et al. (2024), with its compiled kernel and a plain version."""

from calver.models.agents.model import AgentModel, SubPopulation, paper_model

__all__ = ["AgentModel", "SubPopulation", "paper_model"]
