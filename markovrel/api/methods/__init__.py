"""The methods of ``Model``, in one class for each job."""
