from tests.support.isolation import isolate_environment

isolate_environment()
