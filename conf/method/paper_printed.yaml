# Algorithm 1 exactly as the paper prints it, with the settings of its text in conf/paper_printed/.
name: paper
