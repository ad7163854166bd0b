"""The supervisor, and all that steers a run."""

from phasecool.session.job import Job, Script, next_rows, rows_until
from phasecool.session.live.host import check_sequence
from phasecool.session.live.run import Run, start, start_async
from phasecool.session.live.sequence import relaxation_s
from phasecool.session.live_settings import LiveSettings
from phasecool.session.progress import OnProgress, progress_line
from phasecool.session.reheating import Reheating
from phasecool.session.runners import estimated_board_tick_s
from phasecool.session.running import run, run_async, run_to_end
from phasecool.session.steering import MOST_VALUE_NAMES, Steering
from phasecool.session.supervisor import Supervisor
