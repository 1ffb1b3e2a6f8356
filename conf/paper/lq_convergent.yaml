defaults:
  - /paper_printed@_here_: lq_convergent
