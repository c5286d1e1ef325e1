function built = build_solver(draft, name, signature)
%BUILD_SOLVER Compile the MEX file NAME in the empty folder DRAFT, and return the subfolder that holds it alone.
known = exported();
extra = regexp(getenv('UNROLLED_CFLAGS'), '\S+', 'match');
if any(cellfun('isempty', regexp(extra, '^-[-\w=+.,]+$', 'once')))
    refuse('build', 'UNROLLED_CFLAGS is %s; give plain flags such as -O1, or unset it', ...
        shown(getenv('UNROLLED_CFLAGS')));
end
if in_octave()
    compile = octave_compiler();
    screen = 2;
else
    compile = matlab_compiler();
    screen = 1;   % MATLAB shows standard error as an error
end
sizes = sprintf('K=%d, R=%d, M=%d, N=%d', signature.users, signature.rrhs, signature.antennas, signature.rf_chains);
units = {'gateway.c', 'unrolled.c', 'unrolled_report.c'};
if signature.digital
    units{2} = 'precode.c';
    extra = [known.flags.digital, extra];
end
if signature.plain
    sizes = sprintf('K=%d, M=%d', signature.users, signature.antennas);
    units(3) = [];
end
fprintf(screen, 'unrolled: building a solver for %s; later calls reuse it\n', sizes);

for file = known.sources
    write_text(fullfile(draft, file{1}), part_text(file{1}));
end
built = fullfile(draft, 'built');
mkdir(built);
macros = cellfun(@(field) sprintf('-DUNROLLED_%s=%d', upper(field), signature.(field)), fieldnames(signature).', ...
    'UniformOutput', false);
attempts = known.flags.unix;
if ispc()
    attempts = known.flags.windows;
end
% Compilers word their refusal of a flag in too many ways to tell it from another failure.
for attempt = attempts
    [failed, output] = compile(draft, name, [strsplit(attempt{1}, ' '), extra], macros, units);
    if ~failed
        return
    end
end
reason = regexp(output, '[^\n]*(error|not found|not recognized)[^\n]*', 'match', 'once', 'ignorecase');
if isempty(reason)
    reason = strtok(output, char(10));
end
refuse('build', 'the solver could not be built (%s); it needs a working GCC or Clang', strtrim(reason(1:min(end, 300))));
end

function compile = octave_compiler()
tool = fullfile(matlabroot(), 'bin', 'mkoctfile');
[failed, compiler] = system([quoted(tool) ' -p CC 2>&1']);
if failed
    refuse('compiler', 'mkoctfile was not found; install Octave''s development files, such as the package octave-dev');
end
compiler = strtrim(compiler);
[failed, ~] = system([compiler ' --version 2>&1']);
if failed
    refuse('compiler', 'the C compiler %s was not found; install GCC or Clang, or set CC', shown(compiler));
end
compile = @(varargin) run_mkoctfile(tool, varargin{:});
end

function [failed, output] = run_mkoctfile(tool, draft, name, flags, macros, units)
% mkoctfile passes file names to a shell as they are, so it gets only relative ones.
if ispc()
    enter = ['cd /d ' quoted(draft) ' &&'];
else
    enter = ['cd ' quoted(draft) ' && TMPDIR=.'];
end
words = [{enter, quoted(tool), '--mex', '-g0', '-o', ['built/' name '.' mexext()]}, flags, macros, units, {'2>&1'}];
[failed, output] = system(strjoin(words, ' '));
end

function word = quoted(text)
if ispc()
    word = ['"' text '"'];
else
    word = ['''' strrep(text, '''', '''\''''') ''''];
end
end

function compile = matlab_compiler()
remedy = 'install GCC, Xcode or on Windows the MinGW-w64 add-on, and choose it with mex -setup C';
chosen = mex.getCompilerConfigurations('C', 'Selected');
if isempty(chosen)
    refuse('compiler', 'no C compiler was found; %s', remedy);
end
if ~isempty(regexpi(chosen(1).Name, 'Microsoft|Intel|lcc', 'once'))
    refuse('compiler', 'mex uses %s, which lacks the vector extensions of GCC and Clang; %s', chosen(1).Name, remedy);
end
compile = @run_mex;
end

function [failed, output] = run_mex(draft, name, flags, macros, units)
% COPTIMFLAGS comes last on the compiler's command line, so it overrides MATLAB's own standard and level.
units = fullfile(draft, units);
failed = false;
output = '';
try
    feval('mex', '-silent', '-largeArrayDims', '-outdir', fullfile(draft, 'built'), '-output', name, ...
        ['COPTIMFLAGS=' strjoin(flags, ' ')], macros{:}, units{:});
catch failure
    failed = true;
    output = failure.message;
end
end
