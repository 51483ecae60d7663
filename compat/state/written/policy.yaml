# What an earlier release wrote.
