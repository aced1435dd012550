"""What is being asked: scenarios, links, their notation, and the answer's distribution."""
