# @package method
optimizer: auto
