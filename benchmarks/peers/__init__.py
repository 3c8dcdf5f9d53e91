"""What firmext races against: each workload in its best form in other libraries."""
