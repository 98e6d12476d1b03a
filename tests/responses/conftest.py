import pandas as pd
import pytest
from support import reference


@pytest.fixture
def d():
    return pd.DataFrame(reference("responses")["table"])
