function solver = cached_solver(signature)
%CACHED_SOLVER A handle to the MEX file for a signature, which is built first if no cache holds it.
persistent keys files solvers
if isempty(keys)
    keys = {};  files = {};  solvers = {};
end
here = fileparts(mfilename('fullpath'));
% Read on every call, so that a running session notices a new export.
source = part_text('source.txt');
values = struct2cell(signature);
key = [source, sprintf(' %d', values{:}), ' ', getenv('UNROLLED_CFLAGS')];
at = find(strcmp(key, keys), 1);
if isempty(at)
    at = numel(keys) + 1;
elseif ~isempty(solvers{at}) && exist(files{at}, 'file')
    solver = solvers{at};
    return
end
solvers{at} = [];   % Octave loads no file anew while a handle holds the deleted one

callers = {'unrolled', 'precode'};
name = sprintf('%s_K%d_R%d_M%d_N%d_%s', callers{1 + signature.plain}, signature.users, signature.rrhs, ...
    signature.antennas, signature.rf_chains, hashed([key, version(), computer(), processor()]));
caches = {fullfile(fileparts(here), 'cache'), fullfile(user_cache(), 'matlab')};
% A folder with the path's separator in its name cannot go on the path.
caches = caches(cellfun('isempty', strfind(caches, pathsep)));
whole = find(cellfun(@(cache) is_whole(fullfile(cache, name), name), caches), 1);
if isempty(whole)
    folder = fill_cache(caches, name, signature);
else
    folder = fullfile(caches{whole}, name);
end
solver = handle_to(folder, name);
solvers{at} = solver;
files{at} = mex_file(folder, name);
keys{at} = key;
end

function folder = fill_cache(caches, name, signature)
% Each process builds in a folder of its own and renames that, so none sees half a file and the first one wins.
[~, token] = fileparts(tempname());
for cache = caches
    draft = fullfile(cache{1}, ['partial_' token]);
    if make_folder(draft)
        cleanup = onCleanup(@() remove_folder(draft));
        folder = fullfile(cache{1}, name);
        built = build_solver(draft, name, signature);
        write_text(fullfile(built, 'bytes.txt'), sprintf('%d', bytes_of(mex_file(built, name))));
        if exist(folder, 'dir') && ~is_whole(folder, name)
            remove_folder(folder);
        end
        if ~exist(folder, 'dir')
            rename_folder(built, folder);
        end
        if ~is_whole(folder, name)
            refuse('cache', '%s is damaged and cannot be replaced; delete it', folder);
        end
        return
    end
end
refuse('cache', ['the solver cannot be stored in any cache (%s); set the environment variable UNROLLED_CACHE to a ' ...
    'folder that can be written'], strjoin(caches, ', '));
end

function answer = is_whole(folder, name)
% Loading a truncated library, as from an unfinished copy of the folder, would crash the interpreter.
record = fullfile(folder, 'bytes.txt');
answer = bytes_of(record) > 0 && bytes_of(mex_file(folder, name)) == str2double(fileread(record));
end

function solver = handle_to(folder, name)
% The user's path stays as it was. MATLAB's handles keep their file; Octave's would search the path in each call.
if in_octave()
    autoload(name, mex_file(folder, name));
elseif ~any(strcmp(folder, strsplit(path(), pathsep)))
    addpath(folder);
    cleanup = onCleanup(@() rmpath(folder));
end
solver = str2func(name);
try
    solver();
catch failure
    refuse('cache', 'the solver does not load (%s); delete %s', strtok(failure.message, char(10)), folder);
end
end

function file = mex_file(folder, name)
file = fullfile(folder, [name '.' mexext()]);
end

function count = bytes_of(file)
count = -1;
id = fopen(file, 'r');
if id >= 0
    fseek(id, 0, 'eof');
    count = ftell(id);
    fclose(id);
end
end

function made = make_folder(folder)
% mkdir fails if another process creates one of the missing parents first, which can happen once for each.
for attempt = 1:numel(strfind(folder, filesep)) + 1
    try
        [made, ~] = mkdir(folder);
    catch
        made = false;
    end
    if made
        return
    end
end
end

function remove_folder(folder)
if in_octave()
    confirm_recursive_rmdir(false, 'local');
end
[~, ~] = rmdir(folder, 's');
end

function rename_folder(from, to)
if in_octave()   % its movefile hands the names to a shell
    [~, ~] = rename(from, to);
else
    [~, ~] = movefile(from, to);
end
end

function folder = user_cache()
% Where the Python package has its own.
home = getenv('HOME');
if ispc()
    home = getenv('USERPROFILE');
end
if ~isempty(getenv('UNROLLED_CACHE'))
    folder = getenv('UNROLLED_CACHE');
elseif ~isempty(getenv('XDG_CACHE_HOME'))
    folder = fullfile(getenv('XDG_CACHE_HOME'), 'unrolled');
else
    folder = fullfile(home, '.cache', 'unrolled');
end
if isempty(regexp(folder, '^([A-Za-z]:|[/\\~])', 'once'))
    folder = fullfile(pwd(), folder);
end
end

function text = processor()
% Identifies the instruction set, since a solver built for one processor may crash another.
text = '';
if ispc()   % there the build is for any processor
    return
end
id = fopen('/proc/cpuinfo', 'r');
if id >= 0
    text = regexp(fread(id, [1, 16384], '*char'), '\n(flags|Features)[^\n]*', 'match', 'once');
    fclose(id);
end
if isempty(text)
    [~, text] = system('sysctl -n machdep.cpu.brand_string 2>/dev/null || uname -n');
end
end

function text = hashed(text)
% Two polynomial hashes, whose arithmetic is exact in doubles. MATLAB has no hash of its own without Java.
sums = [0, 0];
for code = double(text)
    sums = mod(sums .* [65599, 1000003] + code, [4294967291, 4294967279]);
end
text = sprintf('%08x', sums);
end
