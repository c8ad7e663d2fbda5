"""What all algorithms share: the loop, the balance rules, the votes and the estimate of the cut."""
