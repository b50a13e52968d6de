import pytest


def test_a_command_that_dies_ends_a_wait_with_its_output(shell):
    with pytest.raises(pytest.fail.Exception, match=r"(?s)status died.*holds no server's or client's state"):
        shell.start("status", "verifi", "status", ".")
        shell.wait_for("status", "never printed")
