function d = unrolled(H, varargin)
%UNROLLED Hybrid beamforming and fronthaul quantization for the C-RAN downlink.
%   D = UNROLLED(H) designs analog and digital beamformers and the fronthaul
%   quantization for each channel in H. The users receive y = H*x + noise.
%
%   H is K x RM x B: K users, R radio heads (RRHs) with M antennas each, and B
%   instances. RRH r has the columns (r-1)*M + (1:M). For S subcarriers that
%   share an analog stage, H is K x RM x B x S; each has the full power and
%   capacity. If your columns are vectors h with y = h'*x, pass their
%   conjugate transpose.
%
%   D = UNROLLED(H, NAME, VALUE, ...) sets options, and so does a struct in
%   place of the pairs. An empty value means the default, here in brackets.
%
%     rrhs           R [1]
%     rf_chains      N per RRH [2, or M if that is less, or as many as rf has]
%     power          limit per RRH, in the unit of the noise [10]
%     power_dbm      instead of power, which is then in watts
%     snr_db         instead of power: 10*log10(power / mean noise)
%     capacity       fronthaul per RRH in bit/s/Hz; may be Inf [5]
%     noise          power per user [1]
%     noise_dbm      instead of noise, which is then in watts
%     weights        of the users' rates [1]
%     objective      ['sum_rate'], 'energy_efficiency', 'proportional_fair',
%                    'max_min', or 'min_power': the least that meets min_rates
%     effort         'instant', ['fast'], 'best', or a budget: a struct with
%                    any of starts, survivors (the best starts, which go on),
%                    layers and steps (of L-BFGS); the rest is as in 'fast'
%     start          an earlier D of the same sizes to go on from; where it is
%                    feasible, the result is not below it
%     phase_bits     resolution of the phase shifters [any phase]
%     connection     ['full'], or 'subarray': antenna m is wired to RF chain
%                    floor((m-1)*N/M) + 1 alone; or M x N x R (x B), true
%                    where a phase shifter is
%     compression    ['independent'], or 'multivariate': RRHs cancel each
%                    other's quantization noise
%     serving        K x R (x B), false where an RRH carries none of a user's
%                    streams; or n, for each user's n strongest RRHs [all]
%     antenna_power  per RRH, a limit for each of its antennas [none]
%     total_power    a limit for all RRHs together; one, or 1 x B [none]
%     min_rates      per user, for its mean over subcarriers [0]
%     pooled         true: the limits on power and fronthaul hold for the mean
%                    over subcarriers [false]
%     user_antennas  A; H then has K*A rows, A in a row for each user [1]
%     streams        D per user, at most A [A]
%     rf             an analog stage that stays fixed, M x N x R (x B)
%     error          H is an estimate: M x M x R x K x B x S, the mean of
%                    e.'*conj(e) for the error e of H(k, RRH r's columns);
%                    it needs rf unless N = M
%     user_circuit_power, chain_circuit_power
%                    per user and per wired RF chain, for energy efficiency [1]
%
%   A value per RRH is one number, a vector of R, or R x B. A value per user
%   is one number, a vector of K, or K x B.
%
%   D has these fields. Those marked * gain a last axis for S subcarriers.
%
%     precoder     * RM x KD x B, RRH by RRH rf*digital: x = precoder*s plus
%                    quantization noise, for symbols s of unit power
%     rf             M x N x R x B, the analog beamformers
%     digital      * N x KD x R x B, the digital beamformers
%     quantization * N x N x R x B, covariances of the quantization errors
%     cancellation * N x N x R x R x B: RRH r also sends page (r, q) times
%                    RRH q's error; empty for independent compression
%     combiner     * A x D x K x B: U'*y estimates a user's symbols
%     sinr         * KD x B, linear, for each column of precoder; a user
%                    decodes its last stream first, by MMSE with successive
%                    cancellation
%     rates        * K x B in bit/s/Hz: log2(1 + sinr) over a user's streams
%     power        * R x B, the transmit power
%     fronthaul    * R x B, the load in bit/s/Hz
%     objective, sum_rate, energy_efficiency
%                    1 x B; the sum rate is weighted, and the objective of
%                    'min_power' is one over the power
%     feasible       1 x B: whether the hardware's limits hold to within 1e-5
%     satisfied      1 x B: whether min_rates are met; where they cannot be,
%                    all users get the largest common share of them; with
%                    error, this speaks of the paper's lower bound, and the
%                    true channel can give less
%     rate_share     1 x B: the least rate over its minimum
%
%   The first call for each size builds a MEX file and keeps it. That takes
%   some seconds, and GCC or Clang (MinGW-w64 on Windows). The identifiers of
%   all errors and warnings begin with 'unrolled:'.
%
%   Tested in GNU Octave. Written for MATLAB R2016b or later too, but untested
%   there.
%
%   Example:
%     H = (randn(4, 20, 100) + 1i*randn(4, 20, 100)) / sqrt(2);
%     d = unrolled(H, 'rrhs', 2, 'rf_chains', 2, 'power', 10, 'capacity', 5);
%     mean(d.sum_rate)
%
%   See also PRECODE, UNROLLED_EXAMPLE.

if nargin < 1
    refuse('channel', 'H is missing; call d = unrolled(H, ...), or see help unrolled');
end
try
    problem = checked_problem(H, read_options(varargin, {}), false);
    warn_of_pairs(H);
    warn_about(problem);
    d = as_design(problem, solve_in_slices(problem));
    if ~all(d.satisfied)
        warning('unrolled:min_rates', ['unrolled: min_rates are missed in %d of %d instances, where the users get ' ...
            '%.1f to %.1f%% of them; see the fields satisfied and rate_share'], nnz(~d.satisfied), ...
            problem.instances, 100 * min(d.rate_share), 100 * max(d.rate_share(~d.satisfied)));
    end
catch failure
    raise_again(failure);
end
end
