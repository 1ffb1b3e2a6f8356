defaults:
  - /paper_printed@_here_: merton_entropy
