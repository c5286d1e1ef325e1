function expect_error(kind, words, call)
%EXPECT_ERROR CALL must raise unrolled:KIND, with one line that holds WORDS.
try
    call();
catch failure
    assert(strcmp(failure.identifier, ['unrolled:' kind]) && ~isempty(strfind(failure.message, words)) && ...
        ~any(failure.message == char(10)), 'expected %s (%s), not %s (%s)', kind, words, failure.identifier, ...
        failure.message);
    return
end
error('expected unrolled:%s (%s), not a result', kind, words);
end
