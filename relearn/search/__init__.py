"""The parts that structure learners share."""
