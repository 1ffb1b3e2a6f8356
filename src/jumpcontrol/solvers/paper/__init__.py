"""Algorithm 1 of Guo, Hu, Yang and Zhu (arXiv:2604.05398), with its steps taken in batches."""
