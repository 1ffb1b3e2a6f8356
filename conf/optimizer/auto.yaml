# @package method
# The method's own: SOAP for the default method, and Adam for the paper's.
optimizer: auto
